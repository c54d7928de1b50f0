"""The models that come with the package.

A name enters, and a `Model` that is built in Python leaves.
"""
