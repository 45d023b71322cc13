"""Hundreds of small random problems, on which the tasks should do no harm without saying so.

They share no code with the training's simulations, and call only public functions, so any release can be measured.
"""
