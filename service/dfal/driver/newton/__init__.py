"""The method `newton`: the driver holds the models, and steps on summed gradients and Hessians."""
