"""The terms of the objective: Tables I and II of Chen, Towfic and Sayed."""
