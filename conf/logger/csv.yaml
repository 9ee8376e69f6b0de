# metrics.csv and details.csv are always written, so this logger has no settings and never imports W&B.
{}
