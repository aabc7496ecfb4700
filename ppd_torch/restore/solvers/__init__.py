"""The ways of solving for the scene that a plan can choose among."""
