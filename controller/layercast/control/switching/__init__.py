"""What a learning switch would do: unicast forwarding and flooding."""
