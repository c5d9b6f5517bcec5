"""What is wrong now, each with its likely cause. `findings` lists it all."""
