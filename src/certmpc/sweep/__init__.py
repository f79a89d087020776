"""The candidates of a sweep: training them, judging them and choosing among them."""
