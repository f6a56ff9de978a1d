"""Every solver on every problem of a suite, at equal time. See docs/how-to/leaderboard.md."""
