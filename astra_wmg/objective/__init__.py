"""What is minimised: the data term with its weights and masks, penalties and bounds."""
