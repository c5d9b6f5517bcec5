"""The os-ken (Ryu) app, and everything that needs threads, sockets or the real clock."""
