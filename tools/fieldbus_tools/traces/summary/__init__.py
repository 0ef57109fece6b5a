"""What a whole trace comes to."""
