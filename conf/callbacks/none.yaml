# Add any Lightning callback as +callbacks.NAME._target_=CLASS, with its arguments beside it.
{}
