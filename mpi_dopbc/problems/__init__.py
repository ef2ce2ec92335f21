"""Action sets, f_t and g_t. Nothing here knows an algorithm or MPI."""
