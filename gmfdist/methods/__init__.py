"""The methods. Each forecasts its own cost, and ``planning.scheduler`` chooses among them."""
