from cyclopts import App

app = App(name="gb2")
