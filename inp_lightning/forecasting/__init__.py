"""Forecasts of every region for a hub, their backtests, and policies for a scenario hub."""
