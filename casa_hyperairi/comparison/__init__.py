"""`compare`, and its cross-check on hidden baselines, which runs both tasks again."""
