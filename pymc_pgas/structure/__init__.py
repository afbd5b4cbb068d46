"""What can be known of a model before it is sampled. Each part imports only those below it.

=============  =================================================================================
``time/``      Which axis is time, on which day each term counts, and the graph of one day
``centring/``  The centred reparameterisation, in which each path is a variable of its own
``gaussian/``  The blocks of variables that are Gaussian given the rest
``reading/``   The flat point, the terms of the log density, and the paths with their laws
``density/``   A log density as scalar expressions, and algebra on those
This folder    What the PyTensor graph alone tells: values, shapes, dimensions, declared series
=============  =================================================================================
"""
