"""Many runs, or timings of one: the commands `compare`, `scale`, `bench` and `doctor`."""
