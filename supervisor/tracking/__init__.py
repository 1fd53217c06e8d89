"""The ensemble against GNSS: the filter, trust in receivers, the plan and the bound."""
