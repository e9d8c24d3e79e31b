"""Softmax regression on scikit-learn's digits, as a list of NumPy arrays."""

import numpy as np
from scipy.special import log_softmax, softmax
from sklearn.datasets import load_digits

PUBLIC = slice(0, None, 5)  # Every fifth image is the server's.


def load(partition: int | None = None, partitions: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """A client's images and labels; without a partition, the server's."""
    pixels, labels = load_digits(return_X_y=True)
    rows = np.arange(len(labels))
    rows = rows[PUBLIC] if partition is None else np.delete(rows, PUBLIC)[partition::partitions]
    return (pixels[rows] - pixels[PUBLIC].mean(axis=0)) / 16, labels[rows]


def initial_model() -> list[np.ndarray]:
    return [np.zeros((64, 10), np.float32), np.zeros(10, np.float32)]


def step(model: list[np.ndarray], images: np.ndarray, labels: np.ndarray, learning_rate: float) -> list[np.ndarray]:
    weights, bias = model
    errors = (softmax(images @ weights + bias, axis=1) - np.eye(10)[labels]) / len(labels)
    return [weights - learning_rate * images.T @ errors, bias - learning_rate * errors.sum(axis=0)]


def loss_and_accuracy(model: list[np.ndarray], images: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    scores = log_softmax(images @ model[0] + model[1], axis=1)
    return -scores[np.arange(len(labels)), labels].mean(), np.mean(scores.argmax(axis=1) == labels)
