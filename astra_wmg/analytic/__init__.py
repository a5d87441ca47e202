"""The parts of filtered back projection: filters, and the weights of rays."""
