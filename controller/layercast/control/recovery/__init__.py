"""Getting the switches' tables right again after a fault, or a restart of the controller."""
