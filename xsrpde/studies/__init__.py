"""From a user's arguments to a `Study`: all that a fit is made from."""
