"""The lab, which runs Mininet and Open vSwitch in namespaces of their own."""
