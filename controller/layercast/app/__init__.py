"""The os-ken (Ryu) app, and all that needs threads, sockets or a clock."""
