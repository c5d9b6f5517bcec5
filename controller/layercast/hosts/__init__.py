"""The agents, which are the programs that run on hosts: send, receive and relay."""
