"""The notebooks and the models behind them."""
