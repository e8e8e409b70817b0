"""The best way to pay dividends, found and checked by its optimality equation (Azcue and Muler 2005):

    max(1 - V', A V - delta V) = 0.

V is the value of the dividends as a function of the surplus, and A the generator of the surplus without dividends.
The first term is what paying a unit at once would gain, and the second what waiting would gain per unit time.
"""
