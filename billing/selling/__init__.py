"""The actions that a buyer or an operator starts, such as a checkout, a change of card or a cancellation."""
