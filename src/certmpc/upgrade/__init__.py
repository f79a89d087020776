"""`certmpc upgrade`: bringing a project of an earlier release up to this one."""

from certmpc.upgrade.steps import upgrade_project

__all__ = ["upgrade_project"]
