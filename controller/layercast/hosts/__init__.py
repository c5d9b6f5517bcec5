"""The programs that run on hosts: send, receive and relay."""
