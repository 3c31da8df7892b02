from tests.caldera import caldera

__all__ = ["caldera"]
