"""Cox models and Kaplan-Meier: the references that a network has to beat."""
