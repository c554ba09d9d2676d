"""Messages between the front and its own workers: pickles over pipes, each after its length."""

import pickle

LENGTH_BYTES = 8


def framed(message: object) -> bytes:
    payload = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(payload).to_bytes(LENGTH_BYTES) + payload
