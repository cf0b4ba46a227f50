"""The methods that `solve` can use. Each proposes points; `certify` judges them, and `choose` picks one."""
