"""The programs that run on hosts, which are called agents: send, receive and relay."""
