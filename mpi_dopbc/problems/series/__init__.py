"""Read `--data` that changes with time: traffic demands, and the loads of homes."""
