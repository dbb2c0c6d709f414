mod lexer;
mod patterns;
mod text;
