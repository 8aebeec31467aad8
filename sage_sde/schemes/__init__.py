"""Tableaux as exact data, and one step function a family. Nothing here imports Sage."""
