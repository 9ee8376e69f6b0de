"""The page of a forecast or a backtest."""
