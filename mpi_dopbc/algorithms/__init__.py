"""Update rules: what to send, how to act, how to update. Nothing here knows MPI."""
