def sample_batch(*a, **k):
    raise NotImplementedError
