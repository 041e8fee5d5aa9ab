from proxflow.methods.base import Method


class MixtureMethod(Method):
    pass
