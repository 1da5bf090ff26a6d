"""The kinds of component. All that is special to one lives here, behind one protocol."""
