"""The tails of price series, and portfolios of least CVaR."""
