"""The tests behind a status: is a point a solution, and does the problem have one at all?"""
