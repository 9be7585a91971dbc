"""What passes between workers and the centre: packets one way, learned parameters the other."""
