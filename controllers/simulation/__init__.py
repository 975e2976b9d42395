"""Closed-loop runs against an accurately integrated plant."""
