"""What the command writes: its tables, its workbook and its report."""
