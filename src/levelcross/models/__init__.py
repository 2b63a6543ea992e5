"""The models that users build: thin fronts on `levelcross.analysis`."""
