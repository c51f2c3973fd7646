"""The method of Conn, Gould, Lescrenier and Toint (1988)."""
