"""How often the checks stop a wrong answer, and how often they doubt a right one."""
