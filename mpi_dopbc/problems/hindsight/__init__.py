"""The best fixed action in hindsight: least total cost, subject to every round's constraints."""
