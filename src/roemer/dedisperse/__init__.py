"""Plan the DM trials and form one time series for each."""
