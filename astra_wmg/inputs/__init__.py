"""What the user gives: arrays and options, checked once whichever interface they came through."""
