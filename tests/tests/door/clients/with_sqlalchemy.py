"""Usage: with_sqlalchemy.py URL create|memory|mixed"""

import sys

import sqlalchemy as sa
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column


class Base(DeclarativeBase):
    pass


class Book(Base):
    __tablename__ = "book"
    id: Mapped[int] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(sa.String(40), unique=True)
    copies: Mapped[int]


def lend(session, shelf):
    for number in range(10):
        book = Book(title=f"{shelf} {number}", copies=number)
        session.add(book)
        session.commit()
        book.copies += 1
        session.commit()
        assert session.get(Book, book.id).copies == number + 1


url, part = sys.argv[1:]
engine = sa.create_engine(url.replace("postgres:", "postgresql+psycopg:"))
if part == "create":
    Base.metadata.create_all(engine)
with Session(engine) as session:
    lend(session, part)
    if part == "mixed":
        try:
            with session.begin_nested():
                session.add(Book(title="memory 1", copies=1))
            raise AssertionError("the duplicate was accepted")
        except sa.exc.IntegrityError as error:
            assert error.orig.diag.constraint_name == "book_title_key"
        assert session.scalar(sa.select(sa.func.sum(Book.copies))) == 165
        columns = sa.inspect(engine).get_columns("book")
        assert [column["name"] for column in columns] == ["id", "title", "copies"]
