"""Rank 0 as the environment, which chooses f_t and g_t and scores the executed actions."""
