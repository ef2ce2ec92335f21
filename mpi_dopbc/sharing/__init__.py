"""The ways in which agents share rows of numbers with their graph neighbours."""
