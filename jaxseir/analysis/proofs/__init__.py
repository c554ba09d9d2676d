"""Proofs of global stability, by Lyapunov functions that are verified in exact arithmetic."""
