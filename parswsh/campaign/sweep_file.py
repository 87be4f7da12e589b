"""Reads a sweep file into its members."""

from parswsh.campaign.members import read_members

__all__ = ["read_members"]
